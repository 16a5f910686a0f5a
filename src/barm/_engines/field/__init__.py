"""The posterior of a stack: factors and a field, whose neighbours lie along every axis."""
