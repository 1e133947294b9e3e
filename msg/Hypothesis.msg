# One place where a beacon may be.

geometry_msgs/Point position
# The weights of a beacon's hypotheses sum to one.
float64 weight
