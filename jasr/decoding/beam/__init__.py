"""The pruned search: tokens on prefix trees of each history's successors, with triphones chosen on the way."""
