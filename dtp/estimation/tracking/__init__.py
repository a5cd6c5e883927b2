"""Tracks of moving jammers: a predictor, an updater, an initiator, and the tracker that runs them."""
