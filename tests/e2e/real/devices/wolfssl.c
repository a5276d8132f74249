#include "device.h"

#include <wolfssl/options.h>
#include <wolfssl/ssl.h>

static WOLFSSL *tls;

static int send_some(const unsigned char *bytes, size_t count) {
    int gone = wolfSSL_write(tls, bytes, count);
    return gone > 0 ? gone : wolfSSL_get_error(tls, gone);
}

static int receive_some(unsigned char *bytes, size_t count) {
    int got = wolfSSL_read(tls, bytes, count);
    return got > 0 ? got : wolfSSL_get_error(tls, got);
}

/* Debian's build has buffers that grow, so the limit of a small one is kept here. */
static int read_socket(WOLFSSL *unused, char *bytes, int count, void *fd) {
    (void)unused;
    require(count <= 1024 + 24, "a record's fitting the buffer", count);
    int got = read(*(int *)fd, bytes, count);
    return got > 0 ? got : WOLFSSL_CBIO_ERR_CONN_CLOSE;
}

int main(int count, char **words) {
    require(count == 3, "the usage", count);
    wolfSSL_Init();
    int is_tls13 = words[2][0] == '3';
    WOLFSSL_CTX *settings =
        wolfSSL_CTX_new(is_tls13 ? wolfTLSv1_3_client_method() : wolfTLSv1_2_client_method());
    unsigned char authority[2048];
    size_t length = read_authority(authority, sizeof authority);
    int result = wolfSSL_CTX_load_verify_buffer(settings, authority, length, WOLFSSL_FILETYPE_ASN1);
    require(result == WOLFSSL_SUCCESS, "loading the authority", result);
    wolfSSL_CTX_SetIORecv(settings, read_socket);

    tls = wolfSSL_new(settings);
    wolfSSL_check_domain_name(tls, SERVER_NAME);
    wolfSSL_UseMaxFragment(tls, WOLFSSL_MFL_2_10);
    wolfSSL_UseSessionTicket(tls);
    wolfSSL_set_fd(tls, dial(words[1]));
    result = wolfSSL_connect(tls);
    require(result == WOLFSSL_SUCCESS, "the handshake", wolfSSL_get_error(tls, result));
    exchange();
    return 0;
}
