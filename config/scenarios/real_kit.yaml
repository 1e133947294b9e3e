# A site and sensors as a new user has them. Each seed draws the site's size and every error of the
# sensors, and the estimator is told only the site. docs/simulator.md gives the ranges of the draws.
kit: random
matched: false
range: {outliers: 0.01}
