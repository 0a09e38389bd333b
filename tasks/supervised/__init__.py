"""Bilevel problems around one classifier: data cleaning, class weights and weight decay."""
