"""Branch and bound over actuators, sensors, patterns of links, and the values on a pattern."""
