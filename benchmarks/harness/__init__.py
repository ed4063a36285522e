"""What the suites share: data, contenders, clocks and meters, and the result files."""
