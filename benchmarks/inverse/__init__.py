"""Large inverse problems: an aquifer with an adjoint, and deblurring."""
