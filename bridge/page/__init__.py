"""The page on which an operator watches a gateway or a node."""
