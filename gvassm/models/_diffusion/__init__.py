"""Wikle and Hooten's model of counts that spread over a map (the paper's Section 5)."""
