"""What a BIDS dataset holds, what is to be done with it, and what the results are called."""
