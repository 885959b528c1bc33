# yaml-language-server: $schema=schema.json
# Run it with: bestby serve --config config/minimal.yaml
upstream: http://127.0.0.1:8000 # your API
budget: 5%                      # at most this share of answers may be out of date
