"""What marketplaces and their formats call each column. These names are only ever suggested.

They include OpenRTB's, Prebid's, Ad Manager's and iPinYou's. Each list has the likeliest first.
"""

USUAL = {
    "auction_id": "auction request_id req_id search_id query_id page_id page_view_id serp_id "
    "ad_request_id bid_request_id request key_part srch_id impression_id opportunity_id session_id",
    "timestamp": "ts event_time event_ts event_timestamp request_time auction_time time_usec2 time "
    "datetime request_timestamp created_at occurred_at logged_at date event_date date_time day dt",
    "keyword": "query search_query search_term query_text term kw keyword_id keyword_text phrase "
    "market category",
    "ad_id": "ad creative_id crid listing_id item_id product_id sku offer_id candidate_id prop_id "
    "job_id creative listing asin bidder bidder_id bidder_code bid_buyer buyer_network_id "
    "bid_bidder",
    "advertiser_id": "advertiser account_id seller_id merchant_id vendor_id seller merchant "
    "employer_id account vendor supplier shop_id brand_id supplier_id seat bid_advertiser",
    "bid": "bid.price max_cpc cpc_bid bid_amount max_bid bid_price bidding_price bid_value bid_cpc "
    "offer paced_bid effective_bid final_bid adjusted_bid "
    "bid_cpm cpm_bid max_cpm bid_cpa cpa_bid max_cpa cpm ecpm target_cpa cpa",
    "quality": "pctr p_ctr predicted_ctr pred_ctr ectr expected_ctr quality_score qs p_click "
    "click_prob click_probability relevance relevance_score ctr",
    "position": "pos slot ad_position slot_position ad_slot slot_index rank ranking",
    "price": "cpc actual_cpc charged_cpc price_paid paid clearing_price click_price charged cost "
    "paying_price pay_price win_price price_cpm clearing_cpm paid_cpm",
    "clicked": "click is_click is_clicked was_clicked has_click clicks click_bool click_flag "
    "click_count num_clicks",
    "reserve_price": "reserve floor floor_price bid_floor min_bid min_cpc open_bid floor_cpm "
    "floor_value seller_reserve_price bid_seller_reserve_price ad_slot_floor_price slot_price",
    "weight": "sample_weight sampling_weight",
    "value": "value_per_click true_value",
    "continuation": "continuation_probability",
    "placement": "placement_id placement_name placement_type ad_placement page_type surface",
    "campaign_id": "campaign ad_campaign_id campaign_key campaign_name cid",
    "bid_unit": "pricing_model cost_model cost_type billing_unit",
    "score_bonus": "rank_bonus ranking_bonus additive_bonus additive_boost",
    "conversion_rate": "pcvr predicted_cvr pred_cvr ecvr expected_cvr predicted_conversion_rate "
    "p_conversion conversion_prob conversion_probability cvr",
    "converted": "conversions conversion is_converted is_conversion has_converted has_conversion "
    "num_conversions conversion_count purchased is_purchase booking_bool",
    "conversion_value": "conv_value value_per_conversion order_value average_order_value aov",
    "max_bid": "maximum_bid bid_cap bid_ceiling bid_limit unpaced_bid bid_before_pacing "
    "pre_pacing_bid max_cpc max_cpm",
    "eligible": "is_eligible was_eligible eligible_flag",
    "shown": "is_shown was_shown is_winner winner won is_won has_won win is_win displayed served "
    "is_served rendered is_impression",
    "currency": "currency_code bid_currency cur ccy",
    "reserve_currency": "bidfloorcur floor_currency",
}
VAGUE = {"bid_unit": "bid_type price_type pricing_type billing_type billing_event"}
"""Ambiguous names, which count only where the column's cells fit."""
