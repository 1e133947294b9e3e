# The map: every anchor and beacon, sorted by id.

std_msgs/Header header
Beacon[] beacons
