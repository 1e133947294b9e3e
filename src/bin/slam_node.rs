fn main() -> std::process::ExitCode {
    ro_slam::ros::slam_node()
}
