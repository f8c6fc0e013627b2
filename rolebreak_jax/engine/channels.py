"""The names of what the engine can measure at a token, beside its allocations."""

# `hidden` is the last hidden state, after the final norm. The others are fields of
# `models.nn.statistics.AttentionStatistics`, which describes them.
NARROW_CHANNELS = ("image_entropy", "image_peak", "attention_kl", "value_norm", "hidden")
# These are large, so they are measured only on request. They are stored as float16 in files beside
# the shards, and read back in batches.
WIDE_CHANNELS = ("head_outputs", "image_attention")
