"""Turns a benchmark's rows into `Example`s, and labels captions by the rules of CHAIR."""
