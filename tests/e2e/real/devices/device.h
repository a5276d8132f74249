/* What the three clients share. Each is started as `CLIENT PORT VERSION`, where the version is 2
 * or 3, in a folder that has `ca.der`. It asks for records of 1 KiB, reads the backend's name, and
 * has a megabyte echoed. Halfway it prints a line, and waits for one. */

#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define SERVER_NAME "site.test"
#define BLOCK 8192
#define BLOCKS 128

/* Each returns how many bytes have gone or come, or the library's error. */
static int send_some(const unsigned char *bytes, size_t count);
static int receive_some(unsigned char *bytes, size_t count);

static void require(int condition, const char *what, int code) {
    if (!condition) {
        fprintf(stderr, "%s has failed: %d\n", what, code);
        exit(1);
    }
}

static int dial(const char *port) {
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_port = htons(atoi(port))};
    address.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
    int fd = socket(AF_INET, SOCK_STREAM, 0), on = 1;
    setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
    require(connect(fd, (struct sockaddr *)&address, sizeof address) == 0, "connect", 0);
    return fd;
}

static size_t read_authority(unsigned char *der, size_t room) {
    FILE *file = fopen("ca.der", "rb");
    require(file != NULL, "opening ca.der", 0);
    size_t length = fread(der, 1, room, file);
    fclose(file);
    return length;
}

static void receive_all(unsigned char *bytes, size_t count) {
    for (size_t done = 0; done < count;) {
        int got = receive_some(bytes + done, count - done);
        require(got > 0, "a read", got);
        done += got;
    }
}

static void exchange(void) {
    unsigned char sent[BLOCK], echoed[BLOCK];
    receive_all(echoed, 2);
    for (int block = 0; block < BLOCKS; block++) {
        for (size_t at = 0; at < BLOCK; at++) {
            sent[at] = rand();
        }
        for (size_t done = 0; done < BLOCK;) {
            int gone = send_some(sent + done, BLOCK - done);
            require(gone > 0, "a write", gone);
            done += gone;
        }
        /* This block's echo is on its way while the client waits. */
        if (block == BLOCKS / 2) {
            puts("halfway");
            fflush(stdout);
            getchar();
        }
        receive_all(echoed, BLOCK);
        require(memcmp(sent, echoed, BLOCK) == 0, "the echo", block);
    }
}
