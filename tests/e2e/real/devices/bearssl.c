#include "device.h"

#include <bearssl.h>

static br_ssl_client_context tls;
static br_sslio_context stream;

static int or_error(int result) {
    return result > 0 ? result : -br_ssl_engine_last_error(&tls.eng);
}

static int send_some(const unsigned char *bytes, size_t count) {
    int gone = br_sslio_write(&stream, bytes, count);
    br_sslio_flush(&stream);
    return or_error(gone);
}

static int receive_some(unsigned char *bytes, size_t count) {
    return or_error(br_sslio_read(&stream, bytes, count));
}

static int read_socket(void *fd, unsigned char *bytes, size_t count) {
    int got = read(*(int *)fd, bytes, count);
    return got > 0 ? got : -1;
}

static int write_socket(void *fd, const unsigned char *bytes, size_t count) {
    return write(*(int *)fd, bytes, count);
}

static void add_to_name(void *context, const void *bytes, size_t count) {
    br_x500_name *name = context;
    memcpy(name->data + name->len, bytes, count);
    name->len += count;
}

int main(int count, char **words) {
    require(count == 3, "the usage", count);
    unsigned char der[2048], name[sizeof der];
    br_x509_trust_anchor authority = {.dn = {name, 0}, .flags = BR_X509_TA_CA};
    br_x509_decoder_context decoder;
    br_x509_decoder_init(&decoder, add_to_name, &authority.dn);
    br_x509_decoder_push(&decoder, der, read_authority(der, sizeof der));
    const br_x509_pkey *key = br_x509_decoder_get_pkey(&decoder);
    require(key != NULL, "loading the authority", br_x509_decoder_last_error(&decoder));
    authority.pkey = *key;

    /* With buffers of this size it asks for records of 1 KiB by itself. */
    unsigned char input[1024 + 325], output[1024 + 85];
    br_x509_minimal_context verifier;
    br_ssl_client_init_full(&tls, &verifier, &authority, 1);
    br_ssl_engine_set_buffers_bidi(&tls.eng, input, sizeof input, output, sizeof output);
    br_ssl_client_reset(&tls, SERVER_NAME, 0);
    int fd = dial(words[1]);
    br_sslio_init(&stream, &tls.eng, read_socket, &fd, write_socket, &fd);
    exchange();
    return 0;
}
