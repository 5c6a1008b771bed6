"""The one way out: every result is written into a work folder, and then takes its name through a `Delivery`.

It may import `formats` and the layers below it.
"""
