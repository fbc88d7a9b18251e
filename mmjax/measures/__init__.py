"""One file a measure: each names its rewards and reads the answer."""
