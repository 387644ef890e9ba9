"""What answers over HTTP. It only calls the workflows."""
