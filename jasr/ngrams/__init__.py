"""N-grams of numbered symbols, as arrays. Language models and pronunciation models are both made of them."""
