#include "device.h"

#include <mbedtls/ctr_drbg.h>
#include <mbedtls/entropy.h>
#include <mbedtls/net_sockets.h>
#include <mbedtls/ssl.h>

static mbedtls_ssl_context tls;

static int send_some(const unsigned char *bytes, size_t count) {
    return mbedtls_ssl_write(&tls, bytes, count);
}

static int receive_some(unsigned char *bytes, size_t count) {
    return mbedtls_ssl_read(&tls, bytes, count);
}

/* Debian's build has buffers of the full size, so the limit of a small one is kept here. */
static int read_socket(void *socket, unsigned char *bytes, size_t count) {
    require(count <= 1024 + 24, "a record's fitting the buffer", count);
    return mbedtls_net_recv(socket, bytes, count);
}

int main(int count, char **words) {
    require(count == 3, "the usage", count);
    mbedtls_entropy_context entropy;
    mbedtls_ctr_drbg_context random;
    mbedtls_entropy_init(&entropy);
    mbedtls_ctr_drbg_init(&random);
    mbedtls_ctr_drbg_seed(&random, mbedtls_entropy_func, &entropy, NULL, 0);

    unsigned char der[2048];
    mbedtls_x509_crt authority;
    mbedtls_x509_crt_init(&authority);
    int result = mbedtls_x509_crt_parse_der(&authority, der, read_authority(der, sizeof der));
    require(result == 0, "loading the authority", result);

    mbedtls_ssl_config settings;
    mbedtls_ssl_config_init(&settings);
    mbedtls_ssl_config_defaults(&settings, MBEDTLS_SSL_IS_CLIENT, MBEDTLS_SSL_TRANSPORT_STREAM,
                                MBEDTLS_SSL_PRESET_DEFAULT);
    mbedtls_ssl_conf_rng(&settings, mbedtls_ctr_drbg_random, &random);
    mbedtls_ssl_conf_ca_chain(&settings, &authority, NULL);
    mbedtls_ssl_conf_max_frag_len(&settings, MBEDTLS_SSL_MAX_FRAG_LEN_1024);

    mbedtls_net_context socket = {.fd = dial(words[1])};
    mbedtls_ssl_init(&tls);
    mbedtls_ssl_setup(&tls, &settings);
    mbedtls_ssl_set_hostname(&tls, SERVER_NAME);
    mbedtls_ssl_set_bio(&tls, &socket, mbedtls_net_send, read_socket, NULL);
    result = mbedtls_ssl_handshake(&tls);
    require(result == 0, "the handshake", result);
    exchange();
    return 0;
}
