# A distance between two radios. Either end may be a tag on the vehicle, an anchor or a beacon.

# The stamp is when the distance was measured. The frame is not used.
std_msgs/Header header
string from_id
string to_id
# Metres.
float64 range
# Square metres. 0: unknown, so the estimator uses the noise that it has learned.
float64 variance
