"""SAM's `model.cfg`. Its integer codes become named types here, and go no further."""
