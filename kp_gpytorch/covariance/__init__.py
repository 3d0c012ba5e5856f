"""What a covariance matrix is, and not how it is solved: a sum of terms, each a scale times a product of factors."""
