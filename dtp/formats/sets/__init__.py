"""Settings of the feed from elsewhere: designs, words, weights and codebooks."""
