# A time difference of arrival (TDoA): the distance from the tag `from_id` to `b_id`, less that to `a_id`.

# The stamp is when the later of the two signals arrived. The frame may name the tag's place in tf.
std_msgs/Header header
string from_id
string a_id
string b_id
# Metres. It is negative where `b_id` is the nearer.
float64 difference
# Square metres. 0: unknown, so the estimator uses the noise that it has learned.
float64 variance
