# Whether the pose of the same stamp can be flown on, and how far off it may be.

# The pose has not been usable yet.
uint8 STARTING=0
# The inputs agree.
uint8 TRACKING=1
# An input is left out or silent, and the others hold the pose within its bounds.
uint8 DEGRADED=2
# Nothing confirms the pose.
uint8 LOST=3

std_msgs/Header header
uint8 state
# Bounds on the position's error, in metres. They hold while the state is TRACKING or DEGRADED,
# and are infinite while there is no pose.
float64 horizontal
float64 vertical
# The input that is taken to lie: link, ranges, odometry, imu, altimeter, survey or gnss. Empty for none.
string suspect
