"""The offline demo: drawn scenes, and the small demo model that was trained on them."""
