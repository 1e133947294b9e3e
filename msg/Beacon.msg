# A fixed radio.

# Its place was given.
uint8 ANCHOR=0
# More than one place fits its ranges.
uint8 AMBIGUOUS=1
# One place fits its ranges.
uint8 VERIFIED=2

string id
# The best hypothesis.
geometry_msgs/Point position
# Row-major, in square metres, about the position. It covers the other hypotheses too.
float64[9] covariance
uint8 state
Hypothesis[] hypotheses
