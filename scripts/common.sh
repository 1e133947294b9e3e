# shellcheck shell=bash
# What the scripts share. Sourcing it moves to the top of the checkout.

set -euo pipefail
cd -P "$(dirname "${BASH_SOURCE[0]}")/.."
root=$PWD
PATH=$PATH:${CARGO_HOME:-$HOME/.cargo}/bin

step() {
    printf '\n== %s\n' "$*"
}

fail() {
    echo "error: $*" >&2
    exit 1
}

# Installs those of the given Debian packages that are missing.
need_packages() {
    if ! command -v apt-get >/dev/null; then
        echo "There is no apt here, so these are taken to be installed: $*"
        return
    fi
    local package missing=() as_root=()
    for package in "$@"; do
        if [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) != installed ]]; then
            missing+=("$package")
        fi
    done
    ((${#missing[@]})) || return 0
    if ((EUID != 0)); then
        command -v sudo >/dev/null || fail "as root, run: apt-get install ${missing[*]}"
        as_root=(sudo)
    fi
    step "Installing ${missing[*]}"
    # One broken source must not stop packages that come from the others.
    "${as_root[@]}" apt-get update -qq || echo "apt-get update failed; trying the lists as they are."
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -qq -y --no-install-recommends "${missing[@]}"
}

# A folder is up to date if it was made in this place from the files that `mark_done` recorded.
is_done() {
    [[ -x $1/bin/python3 && $(cat "$1/.done" 2>/dev/null) == "$(sha256sum "${@:2}") $1" ]]
}

mark_done() {
    echo "$(sha256sum "${@:2}") $1" >"$1/.done"
}

# Makes a fresh virtual environment from a file of hashed pins.
make_venv() {
    local folder=$1 pins=$2
    python3 -c 'import ensurepip' 2>/dev/null || need_packages python3-venv
    # The folder's own python3 may be the first on PATH, and is about to go.
    local python
    python=$(realpath "$(python3 -c 'import sys; print(sys.executable)')")
    PYTHONPATH='' "$python" -m venv --clear "${@:3}" "$folder"
    PYTHONPATH='' "$folder/bin/python3" -m pip install --quiet --disable-pip-version-check \
        --no-compile --ignore-installed --require-hashes --no-deps -r "$pins"
}

# Keeps DDS on this machine, in a domain of its own.
stay_on_loopback() {
    if [[ $ROS_DISTRO == humble ]]; then
        export ROS_LOCALHOST_ONLY=1
    fi
    export ROS_AUTOMATIC_DISCOVERY_RANGE=LOCALHOST ROS_DOMAIN_ID=$((1 + $$ % 100))
    export ROS_LOG_DIR=$root/log/ros
    unset ROS_STATIC_PEERS ROS_DISCOVERY_SERVER
}
