"""What several questions need: their results' classes, conditions, forms and arguments."""
