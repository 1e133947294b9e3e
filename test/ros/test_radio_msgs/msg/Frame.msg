std_msgs/Header header
Peer[] peers
