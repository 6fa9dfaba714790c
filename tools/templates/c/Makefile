CFLAGS = -std=c11 -O2 -Wall -Wextra

librobot.so: robot.c dagrt.h
	$(CC) $(CFLAGS) -shared -fPIC -fvisibility=hidden -o $@ robot.c
