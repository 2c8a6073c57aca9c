"""The source of SONiC's three Click plugins: config.py, show.py and clear.py.

../bundle.py joins each with the modules that it imports, into the one file that a switch gets.
"""
