"""What an estimate is shrunk toward: a weighted mean of parts made from the sample covariance.

A part is a *base* times a taper. A base is made by its `Family` from the sample covariance, less
any factors, which are kept whole. The families are listed in `parts`.
"""
