"""Who may use the admin and the API: users, their tokens, and the daily check with the provider."""
