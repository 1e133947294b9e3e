fn main() -> std::process::ExitCode {
    ro_slam::ros::sim_node()
}
