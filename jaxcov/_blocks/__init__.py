"""The paper: its partition, its test for a block, and the thresholded band.

`rules` has the formulas, and `thresholding` applies them. The other files find the blocks.
"""
