"""Labels the objects in a folder of photographs with an object detector."""
