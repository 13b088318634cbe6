"""What is printed: formats, paper sizes, PPDs, page counts and the test page."""
