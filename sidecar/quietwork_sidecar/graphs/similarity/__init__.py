"""Finding the pages that share text, from a cache of each page's sampled shingles."""
