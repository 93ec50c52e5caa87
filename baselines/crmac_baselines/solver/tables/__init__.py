"""What each action does in a slot and what happens between slots, tabulated from the rules."""
