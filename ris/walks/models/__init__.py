"""The events about random walks. A model checks its arguments and knows facts about itself, but does not sample."""
