"""Implements Cai and Yuan's block thresholding: the partition, the test and the estimate.

`rules` has the formulas, and `thresholding` applies them. The other modules locate the blocks and
compute their norms.
"""
