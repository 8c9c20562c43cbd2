"""Studies made of many solves: strategies compared, and the optimum against its parameters."""
