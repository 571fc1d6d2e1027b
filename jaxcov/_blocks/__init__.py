"""The paper: its partition, its test for a block, and the thresholded band."""
