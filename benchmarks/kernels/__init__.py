"""What stated kernels, symmetries, channels and more axes are worth."""
