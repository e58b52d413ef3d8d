# What the first release's scripts expect, and today's program rightly does otherwise.

# A SOURCE that is a file was refused, and is imported now.
\|^exits 1 rdcfs import store src/a.txt /$|,+1d

# 'version' tells the format that the program writes, which has risen.
/^stdout /s/\(store format \|"format": \)1/\12/
