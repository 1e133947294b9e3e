# shellcheck shell=bash
# `. scripts/env.sh` leaves a shell with ROS 2 and the built package sourced.
# A ROS that is already sourced wins over the one that scripts/setup installs.

ro_slam_source() {
    local root=$1 prefix=$1/.ros/jazzy options=$-
    if [ -z "${AMENT_PREFIX_PATH:-}" ]; then
        if [ ! -f "$prefix/local_setup.sh" ]; then
            echo "No ROS 2 is sourced or installed: source yours, or run scripts/build." >&2
            return 1
        fi
        # shellcheck source=/dev/null
        . "$prefix/local_setup.sh"
    fi
    if [ -f "$root/install/local_setup.sh" ]; then
        # colcon's scripts read variables that are not set.
        set +u
        COLCON_CURRENT_PREFIX=$root/install
        # shellcheck source=/dev/null
        . "$COLCON_CURRENT_PREFIX/local_setup.sh"
        case $options in *u*) set -u ;; esac
    fi
}

# Only bash and zsh tell a sourced file where it is. Other shells must be in the checkout.
# shellcheck disable=SC2128
case ${BASH_SOURCE:-$0} in
    *env.sh) ro_slam_source "$(cd "$(dirname "${BASH_SOURCE:-$0}")/.." >/dev/null && pwd -P)" ;;
    *) ro_slam_source "$(pwd -P)" ;;
esac
