"""What serial IMUs send. Each protocol is a Decoder, with one entry in `registry.DECODERS`."""
