"""Importance sampling: the marginal likelihood, its score and information, and the refinement of the estimate."""
