"""The names of what the engine can measure at a token, beside its allocations."""

# Further measurements at the scored token, with their shapes. P is a family's fixed number of
# image cells, and d a head's width.
#   image_entropy [L, H]       entropy of the attention over image tokens, over its maximum
#   image_peak [L, H]          the largest weight on an image token, over the image share
#   attention_kl [L, H]        KL divergence of the attention row from uniform, in nats
#   value_norm [L, H]          norm of the token's own value vector
#   hidden [D]                 the last hidden state, after the final norm
#   head_outputs [L, H, d]     each head's output, before the output projection
#   image_attention [L, H, P]  the weights on image tokens
NARROW_CHANNELS = ("image_entropy", "image_peak", "attention_kl", "value_norm", "hidden")
# Opt-in, stored as float16 beside the shards, and read in batches.
WIDE_CHANNELS = ("head_outputs", "image_attention")
