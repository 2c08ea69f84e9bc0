"""What people look at: the summary, the plots and the HTML page."""
