"""Vision encoders and resamplers, which turn an image into the decoder's image tokens."""
