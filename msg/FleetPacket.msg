# What the vehicles of a fleet tell each other on `fleet.topic`.

# The name of the node that sent it.
string vehicle
# Which maps the sender holds and lacks, or a part of one map. The first byte is the format's
# version, and the last four are a checksum. Only slam_node needs to read it.
uint8[] data
