"""Whether this checkout decides, predicts and explains as a release did, and as fast."""
