"""What the user gets back, which can save and draw itself."""
