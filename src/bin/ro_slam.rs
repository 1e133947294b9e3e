fn main() -> std::process::ExitCode {
    ro_slam::cli::main()
}
